"""Finds a damaged file's copy in the folder that `--from` names."""


class BackupTree:
    def __init__(self, path: str) -> None:
        self.path = path
