"""From a correlator to the mass and the amplitude of its ground state."""
