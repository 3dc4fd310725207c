"""The parity file of `scrubd parity make`, for a disk that is seldom written."""
