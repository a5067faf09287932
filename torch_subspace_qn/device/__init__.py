"""What differs from one device to another: its dtypes, its kernels, its memory and its speed."""
