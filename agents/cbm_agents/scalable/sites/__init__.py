"""`scalable` on a composition of sites, where it learns a table for each site."""
