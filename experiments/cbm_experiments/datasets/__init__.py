"""Offline data: the policy that makes it, what that policy costs, its episodes, their storage."""
