"""The bias corrections of a likelihood with entity effects."""
