"""The proving ground: imperfect machines, on which flexplore is used as an engineer would."""
