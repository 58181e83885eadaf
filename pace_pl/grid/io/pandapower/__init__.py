"""pandapower nets. Importing any module here imports pandapower, which takes seconds."""
