"""The paper's equations and ours: arrays to arrays, with no Ray and no files."""
