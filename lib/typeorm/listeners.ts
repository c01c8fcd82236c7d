import { didYouMean } from '../errors/did-you-mean'
import { PgViewsError } from '../errors/error'
import type { Observer } from '../refresh/tally'
import type { PgViewsEvents, PgViewsListener } from './events'

/** Unlike an EventEmitter, it awaits each listener before the next. */
export class Listeners {
  private readonly all: { [Event in keyof PgViewsEvents]: Set<PgViewsListener<Event>> } = {
    viewSynced: new Set(),
    allViewsSynced: new Set(),
    viewRefreshed: new Set(),
    refreshFailed: new Set(),
  }

  of<Event extends keyof PgViewsEvents>(event: Event): Set<PgViewsListener<Event>> {
    if (Object.hasOwn(this.all, event)) return this.all[event]
    const known = Object.keys(this.all)
    throw new PgViewsError('INVALID_OPTION', {
      problem: `There is no event "${event}".`,
      nextStep: didYouMean(String(event), known, `The events are ${known.join(', ')}.`),
    })
  }

  /** Tells the listeners of refreshes. `around` gets each telling, unless nobody listens. */
  observer(around: (tell: () => Promise<void>) => void | Promise<void>): Observer {
    const tell = async <Event extends keyof PgViewsEvents>(
      event: Event,
      payload: PgViewsEvents[Event],
    ): Promise<void> => {
      if (this.of(event).size > 0) await around(() => this.emit(event, payload))
    }
    return {
      refreshed: (result) => tell('viewRefreshed', result),
      failed: (failure) => tell('refreshFailed', failure),
    }
  }

  async emit<Event extends keyof PgViewsEvents>(event: Event, payload: PgViewsEvents[Event]): Promise<void> {
    for (const listener of [...this.of(event)]) await listener(payload)
  }
}
