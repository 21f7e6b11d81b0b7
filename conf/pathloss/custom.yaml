# A function f(distance_m, **keys), or a class whose instances are such functions.
_target_: ???
