"""Bounds, policies and a control variate for systems whose wear is continuous or hidden.

Each method takes one of the structures in `cbm_envs.processes.hidden_wear`.
"""
