require('./relay.cjs')(require('bufduplex'));
