"""From the agents' sparse features to what the ego receives."""
