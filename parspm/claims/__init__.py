"""Keep processes out of one another's way on any shared file system, without file locks.

Locks cannot be trusted on clusters: on some mounts they hold only within a node, and on others they fail. So a process
claims a folder by creating an empty file of its own there, and then looking for those of others. Of two that do so at
once, at least one sees the other; the one whose name comes first stays (Burns and Lynch's one-bit algorithm).

A claim ends with its process. On the same machine the process table tells. From any other, a claim is a lease: its
holder keeps touching the file, and counts as dead after a silence. A holder that was only stalled then finds its file
gone, and stops.
"""

from parspm.claims.claim import Claim, Heartbeat, Held
from parspm.claims.holder import Role

__all__ = ["Claim", "Heartbeat", "Held", "Role"]
