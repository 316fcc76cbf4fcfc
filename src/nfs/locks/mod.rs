//! The byte-range locks of a box, which NLM and NFS version 4 share.
