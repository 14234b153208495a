"""Lets Ctrl-C into long loops. They report their work, and now and then Python gets a turn."""


cdef struct Pace:
    double work  # operations since the last turn


cdef inline int spend(Pace* pace, double operations) except -1 nogil:
    pace.work += operations
    if pace.work > 3e7:  # some tens of milliseconds
        pace.work = 0
        with gil:
            give_turn()
    return 0


cdef inline int give_turn() except -1:
    from sklph._threads import poll

    poll()
    return 0
