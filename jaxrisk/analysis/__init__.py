"""Questions asked of a model: its capital, and what that depends on."""
