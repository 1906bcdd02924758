"""Where tests keep their files."""

import os
import shutil
from pathlib import Path


def memory_folder():
    """None without a roomy one. Tests sync and delete thousands of files, at which some disks are very slow."""
    folder = Path("/dev/shm")
    is_usable = os.access(folder, os.W_OK) and not os.statvfs(folder).f_flag & os.ST_NOEXEC
    return folder if is_usable and shutil.disk_usage(folder).free > 6 << 30 else None
