name: tdma
