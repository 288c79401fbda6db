"""A person's yes and no: what to ask next, the refit, the estimate; the server and its page."""
