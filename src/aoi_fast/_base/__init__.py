"""What every layer needs: errors, exact input, memory, progress, threads and compilation."""
