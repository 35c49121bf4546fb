"""The `csi-gpu` command and its pictures."""
