"""A review asks a person for answers and checks. This package has its questions, server and page."""
