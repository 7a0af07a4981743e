"""Files and frames to panels; sample rules; the first stage."""
