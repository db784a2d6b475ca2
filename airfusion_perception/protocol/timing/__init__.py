"""How long the over-the-air protocol's messages take, and how many blocks meet the deadline."""
