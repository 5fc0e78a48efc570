"""Every use of torch's private names. Each fails with an error that says what has gone missing."""
