"""Implement the command `doctor`."""

from argparse import Namespace


def doctor(arguments: Namespace) -> int:
    """Check MPI, the launcher, parallel HDF5 and the cache, and say how to mend each."""
    from parspm.engine.doctor import examine

    diagnoses = examine()
    for diagnosis in diagnoses:
        print(f"{diagnosis.verdict:<8}{diagnosis.subject:<15}{diagnosis.detail}")
        if diagnosis.remedy:
            print(f"{'':<23}-> {diagnosis.remedy}")
    return int(any(diagnosis.verdict == "broken" for diagnosis in diagnoses))
