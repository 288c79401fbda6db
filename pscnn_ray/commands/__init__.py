"""Each command has one file here, with its public function."""
