"""Commands keep folders, Parquet tables and the networks' files. Every format has a version."""
