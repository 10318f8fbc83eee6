"""Many sites and few crews: the Lagrangian relaxation, and the policies that rank the sites."""
