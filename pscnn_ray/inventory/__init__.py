"""A finished map: its candidates, the corrections, the rule that joins them, and its files."""
