"""Policy evaluation for users: the cost of any policy in any wrapped env, and its gap."""
