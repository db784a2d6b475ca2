"""Channel models: the gains between the ego and each agent, and their impairments."""
