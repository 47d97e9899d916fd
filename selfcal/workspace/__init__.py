"""The selected data of one or more files, as partitions that a function is mapped over."""
