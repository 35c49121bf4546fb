import sys

from csi_gpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
