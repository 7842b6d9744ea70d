"""Services that every layer uses: errors, collective calls, library checks, compiled kernels and timing."""
