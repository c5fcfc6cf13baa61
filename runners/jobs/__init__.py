"""Long work in blocks: on threads, processes or a cluster, and resumable."""

from kalmanbt.runners.jobs._checkpoint import digest
from kalmanbt.runners.jobs._job import Job
from kalmanbt.runners.jobs._pools import Block, Task, usable_cores
