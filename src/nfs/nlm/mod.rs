//! NLM version 4 and NSM: locking for NFS version 3.
