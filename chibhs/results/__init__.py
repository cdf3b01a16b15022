"""What each job finds, as plain records, and the rules that rank their models."""
