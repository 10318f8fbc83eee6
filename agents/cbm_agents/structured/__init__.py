"""An agent that learns the value of the state after an action, and searches over actions."""
