"""The user's yes/no labels: tables, folders and points, and which are held out."""
