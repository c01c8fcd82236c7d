/** Writes to the real stdout. */
export type Write = (text: string) => unknown

/** Keeps stdout for what `work` writes. Whatever the user's files and TypeORM's logger print goes to stderr meanwhile. */
export async function withOwnStdout<T>(work: (write: Write) => Promise<T>): Promise<T> {
  const write = process.stdout.write.bind(process.stdout)
  process.stdout.write = process.stderr.write.bind(process.stderr)
  try {
    return await work(write)
  } finally {
    process.stdout.write = write
  }
}
