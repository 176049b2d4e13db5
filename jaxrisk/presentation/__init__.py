"""Each result as a view for people and as a JSON record for programs. Nothing is computed here."""
