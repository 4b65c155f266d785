"""The signs that a recording contradicts its signal. They need no track."""
