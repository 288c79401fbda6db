"""An inventory follows, by one rule, from a finished map's candidates and the user's corrections."""
