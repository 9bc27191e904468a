"""`unmix`: a mixing law by least squares."""
