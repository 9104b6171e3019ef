"""Emulated USRP B210s, which the real UHD opens through a device module of ours."""
