"""What every layer needs: errors, collective calls, library checks, compiled kernels and timing."""
