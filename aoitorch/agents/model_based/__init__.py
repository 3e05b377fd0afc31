"""An agent that estimates the channel and plans on its estimate."""
