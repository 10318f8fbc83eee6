"""What `make site` adds to MkDocs."""
