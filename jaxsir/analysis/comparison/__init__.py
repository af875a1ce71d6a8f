"""Which of several fits the data prefer."""
