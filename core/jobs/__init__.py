"""Run long work in blocks, on threads, processes or a cluster, and resume it if it stops."""

from kalmanbt.jobs._checkpoint import digest
from kalmanbt.jobs._job import Job
from kalmanbt.jobs._pools import Block, Task, usable_cores
