"""An archive whose disks are mostly off, for `simulate --archive`."""
