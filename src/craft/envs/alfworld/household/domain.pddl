(define (domain household)
  (:requirements :adl :typing)
  (:types spot thing person)
  (:predicates
    (near ?p - person ?s - spot)
    (lies ?t - thing ?s - spot)
    (carried ?t - thing)
    (busy ?p - person)
    (furniture ?s - spot)
    (washer ?s - spot)
    (heater ?s - spot)
    (cooler ?s - spot)
    (washed ?t - thing)
    (heated ?t - thing)
    (cooled ?t - thing))

  (:action walk
    :parameters (?p - person ?from - spot ?s - spot)
    :precondition (and (near ?p ?from) (not (near ?p ?s)))
    :effect (and (not (near ?p ?from)) (near ?p ?s)))

  (:action take
    :parameters (?p - person ?t - thing ?s - spot)
    :precondition (and (near ?p ?s) (lies ?t ?s) (not (busy ?p)))
    :effect (and (not (lies ?t ?s)) (carried ?t) (busy ?p)))

  (:action drop
    :parameters (?p - person ?t - thing ?s - spot)
    :precondition (and (near ?p ?s) (carried ?t))
    :effect (and (lies ?t ?s) (not (carried ?t)) (not (busy ?p))))

  (:action wash
    :parameters (?p - person ?t - thing ?s - spot)
    :precondition (and (near ?p ?s) (washer ?s) (carried ?t))
    :effect (and (washed ?t)))

  (:action heat
    :parameters (?p - person ?t - thing ?s - spot)
    :precondition (and (near ?p ?s) (heater ?s) (carried ?t))
    :effect (and (heated ?t) (not (cooled ?t))))

  (:action cool
    :parameters (?p - person ?t - thing ?s - spot)
    :precondition (and (near ?p ?s) (cooler ?s) (carried ?t))
    :effect (and (cooled ?t) (not (heated ?t)))))
