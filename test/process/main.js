// Calls one export of a module and prints its result. A success never calls process.exit, so what is left open shows.
const [file, name, args] = process.argv.slice(2);

Promise.resolve(require(file)[name](...JSON.parse(args))).then(
  (result) => console.log(JSON.stringify(result ?? null)),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
