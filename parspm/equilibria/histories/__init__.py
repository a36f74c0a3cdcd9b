"""Models with finitely many birth states, solved along one life history from each."""
