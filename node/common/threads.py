"""dremnet's matrices are small and its processes many, so BLAS threads would only compete."""

# These act only if they are set before NumPy is imported.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
