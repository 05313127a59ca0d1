owner: address
