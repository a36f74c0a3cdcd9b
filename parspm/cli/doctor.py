"""`doctor`."""

from argparse import Namespace


def doctor(arguments: Namespace) -> int:
    """Check MPI, the launcher, parallel HDF5 and the cache, and say how to mend each."""
    from parspm.engine.doctor import examine

    findings = examine()
    for finding in findings:
        print(f"{finding.verdict:<8}{finding.subject:<15}{finding.detail}")
        if finding.remedy:
            print(f"{'':<23}-> {finding.remedy}")
    return int(any(finding.verdict == "broken" for finding in findings))
