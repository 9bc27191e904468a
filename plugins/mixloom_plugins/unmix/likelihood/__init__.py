"""`npmle`: a mixing law by maximum likelihood."""
